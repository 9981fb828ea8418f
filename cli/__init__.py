"""The `keytide` and `age-plugin-keytide` commands. They parse, call the roles, and print."""

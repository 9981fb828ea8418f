from keytide.cli.main import main

main()

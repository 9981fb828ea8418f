"""What is stored or sent: records, signatures, names, periods, limits and errors."""

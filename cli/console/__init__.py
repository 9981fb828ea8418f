"""What all commands share: options, output, pipes, signals and logs."""

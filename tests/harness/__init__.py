"""What tests, benchmarks and the chaos run share: real servers, real processes and a small fleet."""

"""What runs the tests: rank pools, the reference table and the command."""

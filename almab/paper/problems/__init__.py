"""What methods are run on."""

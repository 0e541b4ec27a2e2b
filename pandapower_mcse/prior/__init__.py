"""What is expected of the injections."""

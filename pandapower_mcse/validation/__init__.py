"""`cross_validate`: hides meters, predicts their readings, and tests the error bars on them."""

"""What is wrong with a feeder's model and its meters' records, and putting it right."""

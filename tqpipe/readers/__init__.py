"""Read other samplers' output into one labelled dataset."""

"""Whether `sample`'s probabilities can be believed."""

"""What a call costs beside its search: compiling, messages and memory."""

"""Counter-based bits and the compiled samplers that turn them into variates."""

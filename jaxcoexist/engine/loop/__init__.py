"""The loop over blocks of years that every kernel runs, and what it keeps."""

"""Helpers that know nothing of the model: messages, display, progress, threads and memory."""

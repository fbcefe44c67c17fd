"""The data as solvers see them: summarised in memory, or streamed in passes."""

"""What any solver knows of the parameters, and what follows from that for rows of data."""

"""One page, in HTML, that says what was found."""

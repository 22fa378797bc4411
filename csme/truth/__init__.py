"""The model of a true variable's distribution, given its readings and the exact terms."""

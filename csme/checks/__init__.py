"""The tests of a fit's assumptions, and the warnings that follow from them."""

"""The same studies, written by hand as a user of each tool would write them."""

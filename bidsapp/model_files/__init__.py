"""BIDS Stats Models: from the file to the descriptions that the stages fit."""

"""The command line: its parser, and the Boutiques descriptor made from it."""

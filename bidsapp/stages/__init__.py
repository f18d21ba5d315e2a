"""The stages. Each is a folder that gathers its inputs, calls the methods and writes outputs."""

"""The flags, by topic. These modules import nothing heavy."""

"""Everything that leans on a part of PennyLane that is private, undocumented or about to change.

Start here when moving to another release. tests/_internals checks each assumption.
"""

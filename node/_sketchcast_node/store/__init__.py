"""A node's data folder. docs/storage.md describes its layout and the order of writes.

shelf       what the rest of the daemon calls; it picks one of the following by kind
replicas    files at the source and at terminals      cache   a relay's coded stripes
trees       folders                                   copies  what plain copies and cache share
workspace   one version's rows and dialogue           incoming   the same from a publisher
updates     from a draft to a verified file in place  drafts     a new version, as a change
retired     the second copy, patched in turn          sketches   rows remembered of a copy
ledger      which version each copy is                records    the same on disk
places      where everything is
"""

"""Copies of folders, at terminals and at the source.

The *live* tree is the one under the published name. It is never written to. A new version is laid
out in another tree, out of sight, with hard links to the files that stay, and the two trees then
change places in one step. The tree that leaves is *retired*.

    survey.py       what a tree holds, found out by `stat` wherever possible
    index.py        a survey on disk, so that a restart need not hash every file
    arrivals.py     the files that a dialogue brings
    writing.py      creating files in a hidden tree
    arranging.py    making a hidden tree equal a listing
    swap.py         the exchange of two trees
    folder_copy.py  one name's live and retired trees
    reader.py       answering from a tree
    versions.py     one version on its way in
    patrol.py       looking for local damage while idle
    forest.py       all the folders of one shelf
"""

from _sketchcast_node.store.trees.forest import Trees

__all__ = ["Trees"]

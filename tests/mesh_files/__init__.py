"""Random meshes with groups, and writers for each format that share no table with rislab.

Each writer takes a body, a folder and a source of chance, with which it picks among the spellings
that its format allows. It returns the path, and the key that each group has in that file.
"""

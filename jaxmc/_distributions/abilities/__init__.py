"""What only some laws can do, with one protocol in each file.

As `len(x)` calls `x.__len__`, each function here calls the law's method of the given name. For a
law without that method, it works the answer out from the law's parts or from its draws.
"""

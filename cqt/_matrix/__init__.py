"""The `QT` type. The algorithms work on its `Parts`; `qt` and `linalg` are their public face."""

# The module of lista.py.
_target_: lista.Lista
layers: 10

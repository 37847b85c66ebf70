# LISTA (Gregor and LeCun, 2010), for a link with one fixed matrix.
_target_: unrolled.baselines.lista.Lista.for_link
layers: 16

"""Keep the loop in your own hands, as when a laboratory or a batch queue does the evaluating."""

import pickle

import numpy as np

import basin


def experiment(settings: np.ndarray) -> float:
    return np.sum((settings - [0.2, 0.5, 0.7]) ** 2)


es = basin.AskTell([0.5, 0.5, 0.5], sigma=0.2, bounds=[(0, 1)] * 3, seed=1)
while not es.stop():
    points = es.ask()
    # The optimiser can be put away while the values are on their way.
    saved = pickle.dumps(es)
    values = [experiment(point) for point in points]
    es = pickle.loads(saved)
    es.tell(points, values)
print(es.result)

"""From a table's rows to tracks."""

from typing import Any

import numpy as np

from kfgen.blocks import Columns, pack
from kfgen.model import Model
from kfgen.tracks import Tracks, from_blocks


def read_tracks(source: Any, model: Model) -> Tracks:
    """Read a CSV file or a data frame, with a time, an id and the model's channels."""
    import pandas as pd
    import pymap3d

    frame = source.copy() if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    epoch = origin = None
    if frame["time"].dtype.kind not in "if":
        dates = pd.to_datetime(frame["time"], utc=True, format="ISO8601").dt.tz_localize(None)
        epoch = dates.min().to_datetime64()
        frame["time"] = (dates - dates.min()).dt.total_seconds()
    if "latitude" in frame:
        origin = (frame["latitude"].median(), frame["longitude"].median(), 0.0)
        height = 0.3048 * frame["altitude_ft"] if "z" in model.states else 0.0
        frame["x"], frame["y"], frame["z"] = pymap3d.geodetic2enu(
            frame["latitude"], frame["longitude"], height, *origin
        )
    frame["id"] = frame.get("id", frame.get("callsign", ""))
    frame = frame.sort_values(["id", "time"], kind="stable")
    ids, lengths = np.unique(frame["id"], return_counts=True)
    z = {name: frame[list(s.channels)].to_numpy(float) for name, s in model.sensors.items()}
    rows = Columns(frame["time"].to_numpy(float), z, None, {}, {})
    return from_blocks(pack(rows, lengths), ids=list(map(str, ids)), epoch=epoch, origin=origin)

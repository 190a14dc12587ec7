from kfgen.sensors.bias import WithBiases
from kfgen.sensors.catalogue import SineSpace
from kfgen.sensors.frames import LocalFrame

__all__ = ["LocalFrame", "SineSpace", "WithBiases"]

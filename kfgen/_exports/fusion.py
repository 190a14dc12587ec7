from kfgen.sensors.frames import LocalFrame

__all__ = ["LocalFrame"]

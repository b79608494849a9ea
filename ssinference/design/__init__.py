"""The sampling design: how rows were drawn and labeled."""

import gc

gc.disable()  # its first user is waiting, and the imports make no garbage
from twinveil.service.host.process import main  # noqa: E402

gc.freeze()
gc.enable()
main()

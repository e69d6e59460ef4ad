from twinveil.service.host.process import main

main()

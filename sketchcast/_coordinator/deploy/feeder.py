"""The start of the testbed's feeder under Compose."""

from _sketchcast_coordinator.deploy.feeder import main

if __name__ == "__main__":
    main()

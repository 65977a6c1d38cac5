# Those of quick on more of the recording, and surprising neurons, information and heat capacity.
level: all

# Add Lightning callbacks as +callbacks.NAME._target_=mylab.MyCallback. Checkpoints for resuming are always kept.
{}

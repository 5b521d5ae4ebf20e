"""What training on Lightning needs: tensors, batches, a quiet Trainer and its logs."""

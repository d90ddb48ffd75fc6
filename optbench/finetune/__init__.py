"""Fine-tuning a network by active learning: selecting geometries, labelling them, and training."""

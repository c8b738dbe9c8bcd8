"""The format of a saved model, and the writing of one. `credfit.loading` opens it again."""

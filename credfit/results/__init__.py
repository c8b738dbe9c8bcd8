"""What a fit returns: inference, the summary, relativities and the pricing calls."""

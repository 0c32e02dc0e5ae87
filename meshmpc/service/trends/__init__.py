"""Every quantity that an operator watches, with its set-point and limits at each step."""

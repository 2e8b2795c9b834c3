"""The likelihood of past prices, its filter and its fit."""

"""What the simulators compute in place of long circuits. Arrays only: no tapes and no gates."""

"""What runs are judged by: specs, margins, reports and figures."""

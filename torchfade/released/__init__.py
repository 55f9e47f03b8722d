"""What is kept only for programs and files of earlier releases."""

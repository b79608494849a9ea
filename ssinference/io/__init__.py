"""Tables of any kind to typed blocks of rows, and the writing of files. It knows no formula."""

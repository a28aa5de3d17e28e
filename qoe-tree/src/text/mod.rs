//! Trees as text.

mod graphviz;
mod import;
mod line;
mod print;

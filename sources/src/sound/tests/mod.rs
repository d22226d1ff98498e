mod codings;
mod support;

mod encoders;
mod scripted;

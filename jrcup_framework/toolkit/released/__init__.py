"""Released names whose engine has gone, as adapters to the one that replaced it. Nothing else imports them."""

"""One topic on a page, such as the balance or the alerts. The offline pages and the web application share these."""

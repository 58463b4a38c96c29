# The web application for one of the cluster's sites, for a reverse proxy on the same machine:
#   docker compose -f compose.yaml -f compose.web.yaml up -d
# It needs WEB_SITE, the name of the site's folder, in .env, and DMATWIN_WEB_ADDRESS and the logins in .env.web.
services:
  web:
    image: dmatwin-airflow
    pull_policy: never
    init: true
    restart: unless-stopped
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    env_file: [.env.site, .env.web]
    command: [dmatwin, serve, "/sites/${WEB_SITE:?set it in .env}", --host, 0.0.0.0, --port, "8150"]
    volumes:
      - type: bind
        source: ${SITES_FOLDER:?run make_env.py}/${WEB_SITE:?set it in .env}
        target: /sites/${WEB_SITE:?set it in .env}
    ports: ["127.0.0.1:8150:8150"]
    depends_on:
      migrate: {condition: service_completed_successfully}

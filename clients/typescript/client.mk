# The TypeScript client and the chat page. The Makefile at the top includes this.
CLIENT := clients/typescript
CLIENT_BIN := $(CLIENT)/node_modules/.bin
CLIENT_SOURCES := $(shell find $(CLIENT)/src)
CHAT_PAGE := examples/web_chat/page

.PHONY: node client-lint client-services chat

node:
	@PYTHON=$(PYTHON) deploy/local/node.sh

$(CLIENT)/node_modules/installed: $(CLIENT)/package.json $(CLIENT)/package-lock.json | node
	cd $(CLIENT) && npm ci --include=dev --no-audit --no-fund --ignore-scripts
	touch $@

# The compiler is strict, so building is the check of the types too. It writes nothing if that fails.
$(CLIENT)/dist/index.js: $(CLIENT)/node_modules/installed $(CLIENT)/tsconfig.json $(CLIENT_SOURCES)
	cd $(CLIENT) && npm run --silent build

# The page's script, and beside it its worker's.
build/web_chat/chat.js: $(CLIENT)/dist/index.js $(shell find $(CHAT_PAGE) -name '*.ts')
	$(CLIENT_BIN)/esbuild chat=$(CHAT_PAGE)/main.ts worker=$(CHAT_PAGE)/worker/main.ts \
		--bundle --minify --format=esm --log-level=warning --outdir=$(@D)

client-lint: $(CLIENT)/dist/index.js
	$(CLIENT_BIN)/tsc --project $(CHAT_PAGE)
	$(CLIENT_BIN)/eslint --config $(CLIENT)/eslint.config.js $(CLIENT)/src $(CHAT_PAGE)
	$(CLIENT_BIN)/prettier --print-width 120 --log-level warn --check $(CLIENT) $(CHAT_PAGE) 'tests/clients/**/*.js'

client-services: build/web_chat/chat.js
	deploy/local/need.sh chromium chromium
	deploy/local/need.sh firefox-esr firefox-esr

chat: install build/web_chat/chat.js
	@exec .venv/bin/python -m examples.web_chat.serve

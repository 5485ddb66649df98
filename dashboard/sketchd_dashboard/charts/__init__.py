"""Charts as HTML and SVG. assets/charts.js gives them their tooltips and clicks.

They are drawn here because Streamlit's Vega-Lite charts were measured too slow for a page that refreshes
each second: seven of them cost the browser six times the processor time of these, and appeared later.
"""

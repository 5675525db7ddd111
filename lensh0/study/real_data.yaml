# Eleven lensed quasars with light curves, for `make real-data`. The first six have published
# time-delay distances.
#
# Pixels and PSFs are fetched from the first two repositories below, both under the MIT licence.
# Light curves are fetched from the other two, which state no licence. They are COSMOGRAIL's, from
# the papers of the delays, and those of Dux et al. (2025).
# Delays: Bonvin et al. (2017, 2018, 2019), Tewes et al. (2013), Courbin et al. (2018) and Wong et
# al. (2024). Dispersions: TDCOSMO (2025). kappa_ext is a normal approximation of the published
# distribution (WGD2038: TDCOSMO/WGD2038-4008). The companions' priors are set wide about
# published fits; PG1115's is its group. Zero points and sky positions are approximate.
#
# The last five lenses have no measured kappa_ext and no listed companions, so their kappa_ext is
# 0 +- 0.05. J1606's lens redshift is nominal. Their curves were matched to their images by order of
# arrival and brightness.
#
# `columns` are cells of the catalogue. `published` holds D_dt in Mpc with kappa_ext (16th, 50th and
# 84th percentiles), and gamma with its error. `curves` gives the file of light curves, the lens's name
# if that is a database, and the curve of each of A to D. A lens's first image holds its row.
# Of each image:
#   quasars    (x, y) of A to D, arcsec from the centre of the array
#   cd         takes (column, row) to (east, north), in arcsec
#   rms        of the background; without it the file holds that, or a noise map
#   dead       (row, column) of bad pixels

repositories:
  dangilman/samana: 6ae29582380422089e2076334b8bd166f711a762
  ajshajib/DESJ0408_time_delay_cosmography: 0f3e9aa2c0f3b134947192e5b82524862a0e0486
  LucaPaganin/QSO-timedelay: 045ea0d9495e8e81337de6fe87446fcb70ed38d2
  duxfrederic/TDCOSMO_XVII_time_delays: a80f7a0ab46d2200757bff21b882ac830123cd0b

sha256:
  dangilman/samana/samana/Data/ImageData/he0435_f115W.py:
    e97bd4007f439969d352b8ce598229d6a6494696a30733cdbcc5e22f3716f438
  dangilman/samana/samana/Data/ImageData/he0435_814w.py:
    6613029179d671741c064e5cf745462b991f8f9c956af3433ac89698c88a2d66
  dangilman/samana/samana/Data/ImageData/pg1115_f160w.py:
    967e57833a74a1a24e50b9529f10ce3ed3c00356eb572be9325fe6d97881e3af
  dangilman/samana/samana/Data/ImageData/rxj1131_f814W.py:
    8f92d8b22f1346f81937c91492a2aed13af3a94526fbe551e46b1dc74d3df978
  dangilman/samana/samana/Data/ImageData/wfi2033_f115W.py:
    aab1891afa738816047d71b954b1527f40883ab7d0fb393f99597f0852c44948
  dangilman/samana/samana/Data/ImageData/nircam_psf_models.py:
    72752e70eab9d999e90c95b2ce511ca70fec781c60c161534973571e3de1a52b
  dangilman/samana/samana/Data/ImageData/wfi2033_814w.py:
    1ad2deb2256aafb9192e15f982260763b3592b90a70d89158538b10629374164
  dangilman/samana/samana/Data/ImageData/wgd2038_814w.py:
    fdd5a4d0184d6021b989cd4dafb6d3e673256fa08f0f23eb3a4f71bdc46b3151
  ajshajib/DESJ0408_time_delay_cosmography/data/data_f160w.hdf5:
    45d70754643f366afcfc5e831812b96e2af26ee64586547cf136bb2554a568c4
  ajshajib/DESJ0408_time_delay_cosmography/data/psf_f160w.hdf5:
    bcc9f50427dbcfc9bcf66d2576e6d3a2522e326d8d297926d9dc52be718b7f1d
  ajshajib/DESJ0408_time_delay_cosmography/data/data_f814w.hdf5:
    e62bb52664290688376f6761af0d8fde24cbaf3f7caa00b2e69b6f60b993cea4
  ajshajib/DESJ0408_time_delay_cosmography/data/psf_f814w.hdf5:
    8c1523ab5811fcf7afbc14b97310b128229e30983cfd3b414804580216837123
  dangilman/samana/samana/Data/ImageData/j0259_f814W.py:
    d668b47a9f561a652e5b6bdd9980c531466318ca6953fd0046f680593f84c1a6
  dangilman/samana/samana/Data/ImageData/j0259_f475X.py:
    03516421a3b22042a7bfa842cf67902fb9802ec36bedfc3f9666e015942cdb67
  dangilman/samana/samana/Data/ImageData/j0659_f814w.py:
    b292d9a987df7093f62d419878f94738c984a5bf9eb1b456436568178127831c
  dangilman/samana/samana/Data/ImageData/j1131_f814W.py:
    6e74d5181ee109e22eabff96186ac6d354ba941c9abb2ce0919c678961361590
  dangilman/samana/samana/Data/ImageData/j1537_f814w.py:
    95d26125df5427819573a4d4e50e3dcf7cb17cbedd88395fd169a2523cb35211
  dangilman/samana/samana/Data/ImageData/psj1606_814w.py:
    daf2379234b35ae6bfb4a8ce0e92e41699c4ece35366b589bbe51eb01883a897
  LucaPaganin/QSO-timedelay/data/cosmograil/HE0435_Bonvin2016.rdb_.txt:
    cf2f69bc012f4998ba100ff834ce6a0e00282a16eb2a4e9ba5fb2286c2427cc9
  LucaPaganin/QSO-timedelay/data/cosmograil/COSMOGRAIL_light_curves/PG1115_WFI.rdb:
    902312e2c68d119f1f600975b7efb59eb2a45c5891005b5fba8c08d2c92e7414
  LucaPaganin/QSO-timedelay/data/cosmograil/COSMOGRAIL_light_curves/RXJ1131_Tewes2013.rdb:
    0282567b9f9b5076b06ded24a78a21d8e6fe424224bcf070e15cda5d27b400eb
  LucaPaganin/QSO-timedelay/data/cosmograil/COSMOGRAIL_light_curves/WFI2033_Euler-SMARTS.rdb:
    250086f3e08c0641d5f1765edd82a957ef1c077701b45b876dd31bf4e9f36518
  duxfrederic/TDCOSMO_XVII_time_delays/data/photometry.db:
    609f8eae4348b9108d1835e7b48d7dd4a70e8e3121287c5035d3b7a7da24c445
  LucaPaganin/QSO-timedelay/data/cosmograil/DESJ0408_Courbin2017.rdb_-1.txt:
    33a6d463dd39c61e784386bf36e4fd3ac80b7f22a2847e8be4a54862389bdd80

lenses:
  HE0435:
    sky: [69.562, -12.2874]
    published:
      ddt: [2542, 2718, 2906]
      gamma: [1.93, 0.02]
      source: "Wong et al. 2017; Chen et al. 2019"
    columns:
      - {z_lens: 0.4546, z_source: 1.693}
      - {dt_B: 8.8, dt_C: 1.1, dt_D: 13.8}
      - {dt_err_B: 0.8, dt_err_C: 0.7, dt_err_D: 0.9}
      - {dt_cov_BC: 0.385, dt_cov_BD: 0.48, dt_cov_CD: 0.245}
      - {kappa_ext: 0.006, kappa_ext_err: 0.028}
      - {x_G1: 4.17, y_G1: 1.27, theta_E_G1: 0.38, theta_E_err_G1: 0.08, z_G1: 0.78}
      - {sigma_v: 226.6, sigma_v_err: 5.8, aperture_x: 0.55, aperture_y: 0.55, seeing: 0.15}
    curves:
      file: LucaPaganin/QSO-timedelay/data/cosmograil/HE0435_Bonvin2016.rdb_.txt
      labels: [A, B, C, D]
    images:
      F115W:
        pixels: dangilman/samana/samana/Data/ImageData/he0435_f115W.py
        psf: dangilman/samana/samana/Data/ImageData/he0435_f115W.py
        psf_array: psf_model
        columns: {pixel_scale: 0.03123, zero_point: 28.0, exposure_time: 1803.8}
        quasars: [[-0.923, -0.94], [-1.012, 0.634], [0.384, 1.235], [0.897, -0.526]]
        cd: [[-0.00927235, -0.0298204], [-0.0298204, 0.00927235]]
        rms: 0.01539
      F814W:
        pixels: dangilman/samana/samana/Data/ImageData/he0435_814w.py
        psf: dangilman/samana/samana/Data/ImageData/he0435_814w.py
        psf_array: psf_model
        columns: {pixel_scale: 0.05, zero_point: 25.94, exposure_time: 1445}
        quasars: [[-1.144, 0.581], [0.332, 1.133], [1.321, -0.021], [-0.208, -1.034]]
        cd: [[-0.05, 0.0], [0.0, 0.05]]
        unit: ELECTRONS/S
        rms: 0.01181
        dead: [[68, 31]]
  PG1115:
    sky: [169.5707, 7.7661]
    published:
      ddt: [1337, 1458, 1585]
      gamma: [2.17, 0.05]
      source: "Chen et al. 2019"
    columns:
      - {z_lens: 0.311, z_source: 1.722}
      - {dt_B: 9.9, dt_D: 18.8}
      - {dt_err_B: 1.1, dt_err_D: 1.6}
      - {dt_cov_BD: 0.68}
      - {kappa_ext: 0.006, kappa_ext_err: 0.027}
      - {x_G1: 9.0, y_G1: -4.6, theta_E_G1: 2.0, theta_E_err_G1: 1.0, z_G1: 0.311}
      - {sigma_v: 235.7, sigma_v_err: 6.6, aperture_x: 0.55, aperture_y: 0.55, seeing: 0.15}
    curves:
      file: LucaPaganin/QSO-timedelay/data/cosmograil/COSMOGRAIL_light_curves/PG1115_WFI.rdb
      labels: [C, A, A, B]
    images:
      F160W:
        pixels: dangilman/samana/samana/Data/ImageData/pg1115_f160w.py
        psf: dangilman/samana/samana/Data/ImageData/pg1115_f160w.py
        psf_array: psf_model
        columns: {pixel_scale: 0.05, zero_point: 23.9, exposure_time: 10879}
        quasars: [[0.44, 1.354], [-0.887, -0.678], [-1.036, -0.226], [0.783, -0.609]]
        cd: [[-0.05, 0.0], [0.0, 0.05]]
        rms: 0.0019075
  RXJ1131:
    sky: [172.9644, -12.5329]
    published:
      ddt: [2025, 2096, 2203]
      gamma: [1.95, 0.05]
      source: "Suyu et al. 2014; Chen et al. 2019"
    columns:
      - {z_lens: 0.295, z_source: 0.654}
      - {dt_B: 0.7, dt_C: -0.4, dt_D: 91.4}
      - {dt_err_B: 1.4, dt_err_C: 2.0, dt_err_D: 1.5}
      - {kappa_ext: 0.074, kappa_ext_err: 0.045}
      - {sigma_v: 303.0, sigma_v_err: 8.3, seeing: 0.15, aperture_radius: 0.955}
    curves:
      file: LucaPaganin/QSO-timedelay/data/cosmograil/COSMOGRAIL_light_curves/RXJ1131_Tewes2013.rdb
      labels: [B, A, C, D]
    images:
      F814W:
        pixels: dangilman/samana/samana/Data/ImageData/rxj1131_f814W.py
        psf: dangilman/samana/samana/Data/ImageData/rxj1131_f814W.py
        psf_array: psf_model
        columns: {pixel_scale: 0.05, zero_point: 25.94, exposure_time: 1980}
        quasars: [[1.368, 1.226], [0.272, 1.685], [-0.988, 1.606], [-0.214, -1.516]]
        cd: [[0.02065827, 0.04552853], [0.04552853, -0.02065827]]
        unit: ELECTRONS/S
        rms: 0.0075095
  WFI2033:
    sky: [308.4253, -47.3956]
    published:
      ddt: [4568, 4836, 5275]
      gamma: [1.95, 0.02]
      source: "Rusu et al. 2020"
    columns:
      - {z_lens: 0.6575, z_source: 1.662}
      - {dt_B: 36.2, dt_C: 37.3, dt_D: 59.4}
      - {dt_err_B: 2.0, dt_err_C: 2.8, dt_err_D: 1.3}
      - {kappa_ext: 0.047, kappa_ext_err: 0.047}
      - {x_G1: 2.06, y_G1: -3.32, theta_E_G1: 0.85, theta_E_err_G1: 0.15, z_G1: 0.745}
      - {sigma_v: 210.7, sigma_v_err: 10.5, aperture_x: 0.55, aperture_y: 0.55, seeing: 0.15}
    curves:
      file: LucaPaganin/QSO-timedelay/data/cosmograil/COSMOGRAIL_light_curves/WFI2033_Euler-SMARTS.rdb
      labels: [B, A, A, C]
    images:
      F115W:
        pixels: dangilman/samana/samana/Data/ImageData/wfi2033_f115W.py
        psf: dangilman/samana/samana/Data/ImageData/nircam_psf_models.py
        psf_array: psf_model_starred_reconstruction
        columns: {pixel_scale: 0.03075, zero_point: 28.0, exposure_time: 1803.8}
        quasars: [[-1.013, 1.056], [1.23, -0.117], [0.944, 0.545], [-0.111, -0.875]]
        cd: [[-0.01654499, 0.02591725], [0.02592996, 0.01653688]]
      F814W:
        pixels: dangilman/samana/samana/Data/ImageData/wfi2033_814w.py
        psf: dangilman/samana/samana/Data/ImageData/wfi2033_814w.py
        psf_array: psf_model
        columns: {pixel_scale: 0.05, zero_point: 25.94, exposure_time: 2085}
        quasars: [[-1.37, -0.347], [0.826, 0.913], [0.114, 1.028], [0.743, -0.625]]
        cd: [[-0.05, 0.0], [0.0, 0.05]]
        unit: ELECTRONS/S
        rms: 0.0058
  WGD2038:
    sky: [309.5113, -40.1371]
    published:
      ddt: [1300, 1680, 2080]
      gamma: [2.26, 0.04]
      source: "Shajib et al. 2022 (two codes: 2.22 and 2.30); Wong et al. 2024"
    columns:
      - {z_lens: 0.2283, z_source: 0.777}
      - {dt_B: 12.4, dt_C: 5.3, dt_D: 33.3}
      - {dt_err_B: 3.77, dt_err_C: 3.85, dt_err_D: 6.32}
      - {dt_cov_BC: 6.1, dt_cov_BD: 7.5, dt_cov_CD: 7.1}
      - {kappa_ext: 0.067, kappa_ext_err: 0.043}
      - {sigma_v: 254.7, sigma_v_err: 16.3, seeing: 1.26, aperture_radius: 1.5}
    curves:
      file: duxfrederic/TDCOSMO_XVII_time_delays/data/photometry.db
      lens: DES2038-4008
      labels: [A, B, C, D]
    images:
      F814W:
        pixels: dangilman/samana/samana/Data/ImageData/wgd2038_814w.py
        psf: dangilman/samana/samana/Data/ImageData/wgd2038_814w.py
        psf_array: psf_model
        columns: {pixel_scale: 0.04, zero_point: 25.14, exposure_time: 1428}
        quasars: [[1.51, 0.5], [-0.797, -1.207], [0.714, -1.178], [-0.668, 0.884]]
        cd: [[-0.04, 0.0], [0.0, 0.04]]
        unit: ELECTRONS/S
        rms: 0.0057
  DES0408:
    sky: [62.0905, -53.8999]
    published:
      ddt: [3258, 3365, 3508]
      gamma: [1.9, 0.03]
      source: "Shajib et al. 2020"
    columns:
      - {z_lens: 0.597, z_source: 2.375}
      - {dt_B: 112.1, dt_D: 155.5}
      - {dt_err_B: 2.1, dt_err_D: 12.8}
      - {kappa_ext: -0.045, kappa_ext_err: 0.03}
      - {x_G1: -1.08, y_G1: -6.52, theta_E_G1: 0.8, theta_E_err_G1: 0.14, z_G1: 0.769}
      - {x_G2: 0.41, y_G2: -13.58, theta_E_G2: 0.36, theta_E_err_G2: 0.1, z_G2: 0.771}
      - {sigma_v: 242.3, sigma_v_err: 12.2, seeing: 0.52, aperture_radius: 1.0}
    curves:
      file: LucaPaganin/QSO-timedelay/data/cosmograil/DESJ0408_Courbin2017.rdb_-1.txt
      labels: [A, B, "", D]
    images:
      F160W:
        pixels: ajshajib/DESJ0408_time_delay_cosmography/data/data_f160w.hdf5
        psf: ajshajib/DESJ0408_time_delay_cosmography/data/psf_f160w.hdf5
        psf_array: kernel_point_source
        columns: {pixel_scale: 0.08002, zero_point: 25.94, exposure_time: 836}
        quasars: [[-1.748, -1.577], [2.01, 0.27], [2.125, -0.949], [0.09, 1.384]]
        cd: [[-0.080037224, -3.748556e-05], [-3.7513922e-05, 0.079999975]]
        unit: ELECTRONS/S
      F814W:
        pixels: ajshajib/DESJ0408_time_delay_cosmography/data/data_f814w.hdf5
        psf: ajshajib/DESJ0408_time_delay_cosmography/data/psf_f814w.hdf5
        psf_array: kernel_point_source
        columns: {pixel_scale: 0.04001, zero_point: 25.14, exposure_time: 1439}
        quasars: [[-1.923, -1.55], [1.833, 0.298], [1.949, -0.921], [-0.086, 1.412]]
        cd: [[-0.040022186, -2.5440872e-05], [-2.5452281e-05, 0.03999998]]
        unit: ELECTRONS/S
  J0259:
    sky: [44.9285, -16.5953]
    columns:
      - {z_lens: 0.91, z_source: 2.16}
      - {kappa_ext: 0, kappa_ext_err: 0.05}
    curves:
      file: duxfrederic/TDCOSMO_XVII_time_delays/data/photometry.db
      lens: ATLAS0259-1635
      labels: [D, C, B, A]
    images:
      F814W:
        pixels: dangilman/samana/samana/Data/ImageData/j0259_f814W.py
        psf: dangilman/samana/samana/Data/ImageData/j0259_f814W.py
        psf_array: psf_model
        columns: {pixel_scale: 0.04, zero_point: 25.14, exposure_time: 1428}
        quasars: [[0.059, -0.67], [0.816, 0.28], [-0.342, 0.593], [-0.659, -0.281]]
        cd: [[-0.04, 0.0], [0.0, 0.04]]
        unit: ELECTRONS/S
        rms: 0.0054476
      F475X:
        pixels: dangilman/samana/samana/Data/ImageData/j0259_f475X.py
        psf: dangilman/samana/samana/Data/ImageData/j0259_f475X.py
        psf_array: psf_model
        columns: {pixel_scale: 0.04, zero_point: 26.2, exposure_time: 994}
        quasars: [[0.067, -0.658], [0.824, 0.292], [-0.334, 0.605], [-0.651, -0.269]]
        cd: [[-0.04, 0.0], [0.0, 0.04]]
        unit: ELECTRONS/S
        rms: 0.0076711
  J0659:
    sky: [104.7668, 16.4859]
    columns:
      - {z_lens: 0.77, z_source: 3.1}
      - {kappa_ext: 0, kappa_ext_err: 0.05}
    curves:
      file: duxfrederic/TDCOSMO_XVII_time_delays/data/photometry.db
      lens: J0659+1629
      labels: [B, D, C, A]
    images:
      F814W:
        pixels: dangilman/samana/samana/Data/ImageData/j0659_f814w.py
        psf: dangilman/samana/samana/Data/ImageData/j0659_f814w.py
        psf_array: psf_model
        columns: {pixel_scale: 0.04, zero_point: 25.14, exposure_time: 1428}
        quasars: [[-1.849, -0.912], [2.816, -1.247], [-0.87, 1.98], [-1.933, 0.991]]
        cd: [[-0.04, 0.0], [0.0, 0.04]]
        unit: ELECTRONS/S
        rms: 0.007518
  GRAL1131:
    sky: [172.75, -44.3332]
    columns:
      - {z_lens: 0.47, z_lens_err: 0.02, z_source: 1.09}
      - {kappa_ext: 0, kappa_ext_err: 0.05}
    curves:
      file: duxfrederic/TDCOSMO_XVII_time_delays/data/photometry.db
      lens: GRALJ1131-4419
      labels: [D, C, AB, AB]
    images:
      F814W:
        pixels: dangilman/samana/samana/Data/ImageData/j1131_f814W.py
        psf: dangilman/samana/samana/Data/ImageData/j1131_f814W.py
        psf_array: psf_model
        columns: {pixel_scale: 0.04, zero_point: 25.14, exposure_time: 1428}
        quasars: [[-0.047, -0.784], [0.893, 0.303], [-0.409, 0.736], [-0.737, 0.401]]
        cd: [[-0.04, 0.0], [0.0, 0.04]]
        unit: ELECTRONS/S
        rms: 0.00581
  J1537:
    sky: [234.3556, -30.1713]
    columns:
      - {z_lens: 0.59, z_source: 1.72}
      - {kappa_ext: 0, kappa_ext_err: 0.05}
    curves:
      file: duxfrederic/TDCOSMO_XVII_time_delays/data/photometry.db
      lens: J1537-3010
      labels: [A, C, B, D]
    images:
      F814W:
        pixels: dangilman/samana/samana/Data/ImageData/j1537_f814w.py
        psf: dangilman/samana/samana/Data/ImageData/j1537_f814w.py
        psf_array: psf_model
        columns: {pixel_scale: 0.04, zero_point: 25.14, exposure_time: 1428}
        quasars: [[-1.394, -0.691], [0.599, -1.02], [1.454, 0.954], [-0.644, 1.073]]
        cd: [[-0.04, 0.0], [0.0, 0.04]]
        unit: ELECTRONS/S
        rms: 0.00590974
  J1606:
    sky: [241.5009, -23.5561]
    columns:
      - {z_lens: 0.92, z_lens_err: 0.15, z_source: 1.7}
      - {kappa_ext: 0, kappa_ext_err: 0.05}
    curves:
      file: duxfrederic/TDCOSMO_XVII_time_delays/data/photometry.db
      lens: PSJ1606-2333
      labels: [A, B, C, D]
    images:
      F814W:
        pixels: dangilman/samana/samana/Data/ImageData/psj1606_814w.py
        psf: dangilman/samana/samana/Data/ImageData/psj1606_814w.py
        psf_array: psf_model
        columns: {pixel_scale: 0.04, zero_point: 25.14, exposure_time: 1428}
        quasars: [[-0.844, 0.316], [0.778, -0.276], [-0.052, -0.589], [0.286, 0.468]]
        cd: [[-0.04, 0.0], [0.0, 0.04]]
        unit: ELECTRONS/S
        rms: 0.006833
